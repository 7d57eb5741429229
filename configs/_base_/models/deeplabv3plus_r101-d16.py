_base_ = 'mmseg::_base_/models/deeplabv3plus_r50-d8.py'
model = dict(
    pretrained='open-mmlab://resnet101_v1c',
    data_preprocessor=dict(size=(513, 513)),
    # mmseg takes multi-grid rates as they stand, so (1, 2, 4) at a dilation of 2 is spelt out.
    backbone=dict(depth=101, strides=(1, 2, 2, 1), dilations=(1, 1, 1, 2), multi_grid=(2, 4, 8)),
    decode_head=dict(
        num_classes=21,
        dilations=(1, 6, 12, 18),
        align_corners=True,  # a crop of 16n + 1 pixels has a feature on each corner
        # The paper's setting, spelt out so that it does not move with the package's defaults.
        loss_decode=dict(
            type='SoftSelfLabelingLoss',
            solver=dict(
                eta=0.3, lam=6.0, coupling='cce', potts='cd', bandwidth=9.0, strides=(1,), guard=0
            ),
            # The unlabelled pixels weigh at most three times the scribbles; see docs/paper.md.
            reduction='capped',
            max_ratio=3,
            caution=0,
            warmup=0.5,
            ramp=0,
        ),
    ),
    auxiliary_head=None,
)
