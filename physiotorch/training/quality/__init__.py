"""Training and scoring the quality network."""

import lazy_loader

# The two public names. They load on first use, because `evaluate quality` needs no Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"examples": ["QualityExamples"], "module": ["QualityTraining"]}
)
