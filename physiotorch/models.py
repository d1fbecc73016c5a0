"""Trained models as files. They hold tensors and plain values only, so loading one runs no code."""

from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import torch

from physiotorch.files import atomically, digest

FORMAT_VERSION = 1
KEY = "physiotorch"  # under which a model file, or a training checkpoint, holds the model
SHIPPED = Path(__file__).with_name("weights")


class Model(torch.nn.Module):
    """A module that can be rebuilt from its `settings`, the arguments of its constructor."""

    task: ClassVar[str]

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def stored(self) -> dict[str, Any]:
        state = {name: tensor.detach().cpu() for name, tensor in self.state_dict().items()}
        return {KEY: {"format_version": FORMAT_VERSION, "task": self.task, "settings": self.settings, "state": state}}

    def identity(self) -> str:
        """Differs between models that may answer differently."""
        return digest(self.settings, {name: tensor.tolist() for name, tensor in self.state_dict().items()})

    def save(self, path: str | Path) -> None:
        with atomically(Path(path)) as partial, partial.open("wb") as file:
            torch.save(self.stored(), file)


class Classifier(Model):
    """A model whose `forward` maps (..., feature) to (...) logits."""

    def prepare(self, inputs: torch.Tensor, label: torch.Tensor) -> None:
        """Fit to a sample of training rows whatever descent does not, such as the scaling of the inputs."""
        raise NotImplementedError

    def losses(self, inputs: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
        """(row,), of which training minimises the mean."""
        return torch.nn.functional.binary_cross_entropy_with_logits(self(inputs), label, reduction="none")

    def fit(self, inputs: torch.Tensor, label: torch.Tensor, steps: int, rate: float) -> Self:
        """Adam on rows in memory, for experiments that need many small fits."""
        self.prepare(inputs, label)
        optimizer = torch.optim.Adam(self.parameters(), rate)
        for _ in range(steps):
            optimizer.zero_grad()
            self.losses(inputs, label).mean().backward()
            optimizer.step()
        return self

    @torch.no_grad()
    def probability(self, inputs: torch.Tensor) -> torch.Tensor:
        return self(inputs.to(next(self.parameters()).device)).sigmoid().to(inputs.device)


AnyModel = TypeVar("AnyModel", bound=Model)


def load_model(kind: type[AnyModel], source: AnyModel | str | Path | None) -> AnyModel:
    """The model itself, the one in a model file or checkpoint, or for None the shipped one."""
    if isinstance(source, kind):
        return source
    if source is None:
        return _shipped(kind)  # type: ignore[arg-type]
    if not isinstance(source, str | Path):
        raise TypeError(f"model must be a {kind.__name__}, a path or None, got {type(source).__name__}")
    stored = read_stored(Path(source))[KEY]
    if stored["task"] != kind.task:
        raise ValueError(f"{source}: expected a model for {kind.task}, got one for {stored['task']}")
    try:
        with torch.random.fork_rng(devices=[]):  # initial weights are drawn, and must not move the caller's seed
            model = kind(**stored["settings"])
        model.load_state_dict(stored["state"])
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{source}: the model is damaged ({error})") from None
    return model.eval().requires_grad_(False)


@cache
def _shipped(kind: type[Model]) -> Any:
    return load_model(kind, SHIPPED / f"{kind.task}.pt")


def read_stored(path: Path) -> dict[str, Any]:
    """All that a model file or checkpoint holds."""
    if not path.is_file():
        raise ValueError(f"{path}: the model file is missing")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version, _ = int(stored[KEY]["format_version"]), stored[KEY]["task"]
    except Exception:  # torch raises many kinds for a file that is not its own
        raise ValueError(f"{path}: expected a model file or checkpoint of physiotorch, got another file") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: the model has format version {version}; this release reads up to {FORMAT_VERSION}")
    return stored
