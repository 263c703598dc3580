"""The types of arguments that many public names share."""

import numpy as np
import torch

RandomState = int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None
DeviceLike = str | torch.device
DTypeLike = str | torch.dtype | np.dtype | type | None
