# ResNet-18 from the hub, cut after stride 16, under mmseg's FPN head. It predicts at stride 4.
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size_divisor=16,
        test_cfg=dict(size_divisor=16),
    ),
    backbone=dict(
        type='ResNet',
        depth=18,
        num_stages=3,
        strides=(1, 2, 2),
        dilations=(1, 1, 1),
        out_indices=(0, 1, 2),
        init_cfg=dict(type='Pretrained', checkpoint='hf://timm/resnet18.a1_in1k'),
    ),
    decode_head=dict(
        type='FPNHead',
        in_channels=[64, 128, 256],
        in_index=[0, 1, 2],
        feature_strides=[4, 8, 16],
        channels=32,
        dropout_ratio=0,
        num_classes=2,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='SoftSelfLabelingLoss'),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode='whole'),
)
