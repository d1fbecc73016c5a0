"""Train a model: `python train.py experiment=NAME [key=value ...]`. See docs/training.md."""

from physiotorch.training.app import main

if __name__ == "__main__":
    main()
