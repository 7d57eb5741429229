"""What `mmseg_softsl` exports. A name imported here is public, and its module registers itself."""

# ruff: noqa: F401

from .apis.data_check import check
from .apis.export import export
from .apis.init_config import init
from .apis.label import label
from .apis.points import draw_points
from .apis.predict import predict
from .apis.prediction import Predictor
from .apis.score import score
from .apis.training import train
from .core.terms import register_coupling, register_potts
from .datasets.box_dataset import BoxDataset
from .datasets.point_dataset import PointDataset
from .datasets.samplers import SharedBatchSampler
from .datasets.scribble_dataset import ScribbleDataset
from .datasets.transforms.affine_crop import ScribbleAffineCrop
from .datasets.transforms.feature_crop import FeatureCrop
from .datasets.transforms.geometric import (
    ScribbleCrop,
    ScribbleMosaic,
    ScribbleResize,
    ScribbleResizeShortestEdge,
    ScribbleRotate,
    ScribbleRotFlip,
)
from .datasets.transforms.loading import LoadImage, LoadScribbles, ScaleIntensity
from .datasets.transforms.padding import PackScribbleInputs, ScribblePad, TrackPadding
from .datasets.transforms.photometric import BandJitter, RandomSlightBlur
from .datasets.transforms.spacing import ResizeToSpacing
from .engine.amp import CpuAmpOptimWrapper
from .engine.channels_last import ChannelsLastHook
from .engine.class_size_hook import ClassSizeHook
from .engine.feature_cache import FeatureCacheHook
from .engine.hooks import PooledLossHook, PseudoLabelHook
from .engine.record_hook import TrainingRecordHook
from .evaluation.point_metric import PointMetric
from .evaluation.volume_metric import VolumeMetric
from .models.backbones.efficientnet_lite import EfficientNetLite0
from .models.backbones.with_bands import WithBands
from .models.batch_context import attach
from .models.decode_heads import (
    ScribbleEncHead,
    ScribbleMask2FormerHead,
    ScribbleMaskFormerHead,
    ScribblePIDHead,
    ScribbleSideAdapterCLIPHead,
    ScribbleSTDCHead,
)
from .models.losses.self_labeling_loss import DirectPottsLoss, ScribbleLoss, SoftSelfLabelingLoss
from .models.losses.solver import PseudoLabelSolver
from .models.unet_head import LightUNetHead
