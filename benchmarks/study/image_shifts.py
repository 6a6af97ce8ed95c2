"""Corrupted and adversarial images."""

import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.study.models import device_of

_MIN_SIDE = 32  # imagecorruptions refuses smaller images.


def corrupt_images(images: Tensor, seed: int) -> Tensor:
    """Give each image one of ImageNet-C's 15 corruptions, at a severity from 1 to 5."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from imagecorruptions import corrupt, get_corruption_names

    np.random.seed(seed)  # The library draws from NumPy's global generator.
    channels, height, width = images.shape[1:]
    top, left = (max(0, _MIN_SIDE - side + 1) // 2 for side in (height, width))
    padded = (F.pad(images, (left, left, top, top)).expand(-1, 3, -1, -1) * 255).round().byte()
    corrupted = [
        corrupt(image, np.random.randint(1, 6), np.random.choice(get_corruption_names()))
        for image in padded.permute(0, 2, 3, 1).contiguous().numpy()
    ]
    result = (
        torch.from_numpy(np.stack(corrupted)).permute(0, 3, 1, 2)[..., top : top + height, left : left + width] / 255
    )
    return (result.mean(1, keepdim=True) if channels == 1 else result).contiguous()


def attack_images(
    model: nn.Module, images: Tensor, labels: Tensor, seed: int, epsilon: float = 8 / 255, steps: int = 10
) -> Tensor:
    """Attack each image by FGSM, BIM, PGD, CW or DeepFool, in turn. ``epsilon`` bounds the first three."""
    import foolbox
    from foolbox import attacks

    torch.manual_seed(seed)
    device = device_of(model)
    target = foolbox.PyTorchModel(model, bounds=(0, 1), device=device)
    methods = [
        (attacks.FGSM(), epsilon),
        (attacks.LinfBasicIterativeAttack(steps=steps), epsilon),
        (attacks.LinfPGD(rel_stepsize=0.25, steps=steps), epsilon),
        (attacks.L2CarliniWagnerAttack(binary_search_steps=1, steps=5 * steps, initial_const=1.0), None),
        (attacks.L2DeepFoolAttack(steps=steps, candidates=3), None),
    ]
    attacked = images.clone()
    for turn, (attack, bound) in enumerate(methods):
        for rows in torch.arange(turn, len(images), len(methods)).split(100):
            _, result, fooled = attack(target, images[rows].to(device), labels[rows].to(device), epsilons=bound)
            if bound is None:  # Where it fails, CW returns a blank image.
                result = torch.where(
                    fooled.view(-1, 1, 1, 1) & result.any((1, 2, 3), True), result, images[rows].to(device)
                )
            attacked[rows] = result.detach().cpu()
    return attacked
