"""``lightning-dufp doctor``."""

import json
import platform
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lightning_dufp.doctor.trial import Trial


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if a trial fails, or if its ranking differs from the one in float64."
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> int:
    from lightning_dufp.doctor import installation
    from lightning_dufp.doctor.trial import TOLERANCE, run_trial
    from lightning_dufp.search import explain_backend

    def say(line: str) -> None:
        if not arguments.json:
            print(line, flush=True)  # At once, so that a crash in a driver shows how far we came.

    about = {"system": platform.platform(), "scratch_disk": installation.scratch_disk()}
    versions, clashes, devices, trials = installation.versions(), installation.clashes(), [], []
    say("Installed")
    for name, value in (versions | about).items():
        say(f"  {name.replace('_', ' '):<19}{value}")
    for clash in clashes:
        say(f"\n{clash}")

    say('\nDevices, and what backend="auto" searches with')
    for device in installation.devices():
        description, (backend, reason, _) = installation.describe(device), explain_backend("auto", device)
        devices.append({"device": str(device), "description": description, "backend": backend, "reason": reason})
        say(f"  {device!s:<8}{description}\n  {'':<8}{backend}: {reason}")

    say(f"\nA small ranking on each, against float64 (an error up to {TOLERANCE:.0e} is rounding)")
    for device in installation.devices():
        for backend in ("torch", "faiss"):
            trials.append(run_trial(device, backend))
            say(_line(trials[-1]))

    bad = [trial for trial in trials if trial.result in ("mismatch", "failed")]
    names = ", ".join(f"{trial.backend} on {trial.device}" for trial in bad)
    say(f"\nDo not use {names}. Please report this output." if bad else "\nAll rankings are right.")
    if arguments.json:
        report = {"ok": not bad, "versions": versions, **about, "clashes": clashes, "devices": devices}
        print(json.dumps(report | {"tolerance": TOLERANCE, "trials": [*map(asdict, trials)]}, indent=2))
    return 1 if bad else 0


def _line(trial: "Trial") -> str:
    figures = "" if trial.error is None or trial.seconds is None else f"error {trial.error:.1e}, {trial.seconds:.3f} s"
    return f"  {trial.device:<8}{trial.backend:<7}{trial.result:<10}{' '.join([figures, trial.detail]).strip()}"
