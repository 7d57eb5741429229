# Predicts at stride 2, and trains on a CPU in minutes. It needs the extra [cpu].
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[127] * 3,
        std=[128] * 3,
        bgr_to_rgb=True,
        size_divisor=16,
        test_cfg=dict(size_divisor=16),
    ),
    backbone=dict(type='EfficientNetLite0', with_stem=True),
    decode_head=dict(
        type='LightUNetHead',
        in_channels=[16, 24, 40, 112],
        in_index=[0, 1, 2, 3],
        channels=16,
        dropout_ratio=0,
        num_classes=2,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='SoftSelfLabelingLoss'),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode='whole'),
)
