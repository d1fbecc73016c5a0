"""A DataModule over `WindowDataset`, for users' own models."""

from physiotorch.training.window_loaders import WindowLoaders

__all__ = ["WindowDataModule"]

# Lightning comes as two packages, and the `Trainer` of each knows only its own classes.
try:
    from lightning.pytorch import LightningDataModule
except ImportError:
    from pytorch_lightning import LightningDataModule  # type: ignore[assignment]


class WindowDataModule(WindowLoaders, LightningDataModule):  # type: ignore[misc]
    """Loaders for training, validation, test and prediction, with no subject in two splits.

    It works with the `Trainer` of both `lightning` and `pytorch_lightning`.

    Under DDP, the ranks divide the caching and the windows between them. No window is repeated to even out their
    shares: training drops up to one window per rank in each epoch, and the other loaders' shares may differ by one.

    Args:
        arguments, options: passed on to `WindowDataset`.
        batch_size: the number of windows in a batch, on each rank.
        workers: the number of DataLoader workers, on each rank.
        validation_share, test_share: the shares of the subjects that are held out. The subjects must then be known.
        seed: the seed of the split and of the shuffling.

    Attributes:
        splits: after `setup`, the data sets "train", "validation" and "test". Prediction runs on all windows.
        classes: after `setup`, the data set's class names.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("bed.csv").write_text("time_s,II\\n" + "".join(f"{i / 125},{i % 7}\\n" for i in range(2500)))
        >>> data = WindowDataModule("bed.csv", ["ecg"], length_s=5, cache="cache", validation_share=0)
        >>> data.setup()
        train: 1 subjects, 4 windows
        validation: 0 subjects, 0 windows
        test: 0 subjects, 0 windows
    """
