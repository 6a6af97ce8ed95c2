"""A tiny BERT with its tokenizer, saved as a hub model would be."""

WORDS = ["card", "cash", "rate", "lost", "late", "please", "today", "again"]


def save_tiny_bert(folder):
    from transformers import AutoTokenizer, BertConfig, BertModel

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2}
    BertModel(BertConfig(vocab_size=5 + len(WORDS), **sizes)).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]))
    AutoTokenizer.from_pretrained(folder).save_pretrained(folder)
    return folder
