"""Pretrained backbones. Importing this lets mmengine load weights by name, and checks each load."""

from . import attention_layout, load_check, weights

weights.install()
load_check.install()
attention_layout.install()
