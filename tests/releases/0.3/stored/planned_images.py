_base_ = ['mmseg::_base_/default_runtime.py', 'mmseg::_base_/schedules/schedule_20k.py']
custom_imports = dict(imports=['mmseg_softsl'])
data_root = "{{ fileDirname }}"
classes = ['a', 'b', 'c', 'd']
palette = [(36, 119, 242), (242, 36, 59), (36, 242, 74), (134, 36, 242)]

model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[127, 127, 127],
        std=[128, 128, 128],
        bgr_to_rgb=True,
        size_divisor=16,
        test_cfg=dict(size_divisor=16),
    ),
    backbone=dict(type='EfficientNetLite0', num_stages=4, frozen_stages=4),
    decode_head=dict(
        type='SegformerHead',
        in_channels=[24, 40, 112, 320],
        in_index=[0, 1, 2, 3],
        channels=32,
        dropout_ratio=0,
        num_classes=4,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='SoftSelfLabelingLoss'),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode='whole'),
)

train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadScribbles'),
    dict(type='ScribbleResize', scale=(256, 32), keep_ratio=True),
    dict(
        type='ScribbleAffineCrop',
        crop_size=(32, 32),
        ratio_range=(0.75, 1.25),
        foreground_prob=0,
    ),
    dict(type='RandomFlip', prob=0.5),
    dict(type='BandJitter'),
    dict(type='PackSegInputs'),
]
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='ScribbleResize', scale=(256, 32), keep_ratio=True),
    dict(type='PackSegInputs'),
]

train_dataloader = dict(
    batch_size=4,
    num_workers=0,
    sampler=dict(type='InfiniteSampler', shuffle=True),
    dataset=dict(
        type='ScribbleDataset',
        data_root=data_root,
        data_prefix=dict(img_path='images', seg_map_path='drawn'),
        metainfo=dict(classes=classes, palette=palette),
        cache_mb=1000,
        pipeline=train_pipeline,
    ),
)
val_dataloader = test_dataloader = val_evaluator = test_evaluator = val_cfg = test_cfg = None
optim_wrapper = dict(
    _delete_=True,
    type='AmpOptimWrapper',
    optimizer=dict(type='AdamW', lr=0.002, weight_decay=0.01),
    paramwise_cfg=dict(custom_keys=dict(head=dict(lr_mult=10))),
)
param_scheduler = [dict(type='PolyLR', power=0.9, by_epoch=False)]
train_cfg = dict(max_iters=4, val_interval=4)
default_hooks = dict(checkpoint=dict(interval=100, max_keep_ckpts=1))
model['backbone']['frozen_stages'] = 4
model['decode_head']['channels'] = 2
