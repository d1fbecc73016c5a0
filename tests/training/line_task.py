"""The least that a new task defines."""

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, StackDataset

from physiotorch.models import Model
from physiotorch.training.module import Trainable


class Line(Model):
    task = "line"

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.BatchNorm1d(1), torch.nn.Linear(1, 1))


class LineTraining(Trainable):
    network_class = Line

    def __init__(self):
        super().__init__(Line())

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=40)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def losses(self, batch):
        return (self.model.layers(batch["x"]) - 2 * batch["x"]).square().mean()

    def scores(self, rows):
        return {"error": float((self.best.layers(rows["x"]) - 2 * rows["x"]).abs().mean())}


class Points(pl.LightningDataModule):
    x = torch.linspace(-1, 1, 64).view(16, 4).T.reshape(-1, 1)

    def identity(self):
        return "points"

    def sample(self, split):
        return None if split == "test" else {"x": self.x}

    def train_dataloader(self):
        return DataLoader(StackDataset(x=self.x), batch_size=16)

    val_dataloader = train_dataloader
