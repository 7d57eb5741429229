# Written by `python -m benchmarks.published --test`.
Collections:
- Name: SoftSL
  License: Apache License 2.0
  Paper:
    Title: Soft Self-labeling and Potts Relaxations for Weakly-Supervised Segmentation
    URL: https://arxiv.org/abs/2507.01721
Models:
- Name: resnet18-fpn_mscmrseg_scribble
  In Collection: SoftSL
  Config: configs/zoo/resnet18-fpn_mscmrseg_scribble.py
  Metadata:
    Training Data: MSCMRseg
    Architecture:
    - ResNet-18
    - FPN
  Results:
  - Task: Semantic Segmentation
    Dataset: MSCMRseg
    Metrics:
      Dice: 88.71
- Name: resnet18-fpn_mscmrseg_scribble-ce
  In Collection: SoftSL
  Config: configs/zoo/resnet18-fpn_mscmrseg_scribble-ce.py
  Metadata:
    Training Data: MSCMRseg
    Architecture:
    - ResNet-18
    - FPN
- Name: resnet18-fpn_acdc_scribble
  In Collection: SoftSL
  Config: configs/zoo/resnet18-fpn_acdc_scribble.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - ResNet-18
    - FPN
  Results:
  - Task: Semantic Segmentation
    Dataset: ACDC
    Metrics:
      Dice: 87.65
- Name: resnet18-fpn_acdc_scribble-ce
  In Collection: SoftSL
  Config: configs/zoo/resnet18-fpn_acdc_scribble-ce.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - ResNet-18
    - FPN
- Name: resnet18-fpn_acdc_full
  In Collection: SoftSL
  Config: configs/zoo/resnet18-fpn_acdc_full.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - ResNet-18
    - FPN
- Name: lite0-unet_mscmrseg_scribble
  In Collection: SoftSL
  Config: configs/zoo/lite0-unet_mscmrseg_scribble.py
  Metadata:
    Training Data: MSCMRseg
    Architecture:
    - EfficientNet-Lite0
    - UNet
  Results:
  - Task: Semantic Segmentation
    Dataset: MSCMRseg
    Metrics:
      Dice: 88.23
- Name: lite0-unet_mscmrseg_scribble-ce
  In Collection: SoftSL
  Config: configs/zoo/lite0-unet_mscmrseg_scribble-ce.py
  Metadata:
    Training Data: MSCMRseg
    Architecture:
    - EfficientNet-Lite0
    - UNet
  Results:
  - Task: Semantic Segmentation
    Dataset: MSCMRseg
    Metrics:
      Dice: 74.04
- Name: lite0-unet_acdc_scribble
  In Collection: SoftSL
  Config: configs/zoo/lite0-unet_acdc_scribble.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - EfficientNet-Lite0
    - UNet
  Results:
  - Task: Semantic Segmentation
    Dataset: ACDC
    Metrics:
      Dice: 88.32
- Name: lite0-unet_acdc_scribble-ce
  In Collection: SoftSL
  Config: configs/zoo/lite0-unet_acdc_scribble-ce.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - EfficientNet-Lite0
    - UNet
  Results:
  - Task: Semantic Segmentation
    Dataset: ACDC
    Metrics:
      Dice: 79.48
- Name: lite0-unet_acdc_full
  In Collection: SoftSL
  Config: configs/zoo/lite0-unet_acdc_full.py
  Metadata:
    Training Data: ACDC
    Architecture:
    - EfficientNet-Lite0
    - UNet
  Results:
  - Task: Semantic Segmentation
    Dataset: ACDC
    Metrics:
      Dice: 90.72
