_base_ = ['mmseg::_base_/default_runtime.py', 'mmseg::_base_/schedules/schedule_20k.py']
custom_imports = dict(imports=['mmseg_softsl'])
data_root = "{{ fileDirname }}"
classes = ['a', 'b', 'c', 'd']
palette = [(36, 119, 242), (242, 36, 59), (36, 242, 74), (134, 36, 242)]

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
        init_cfg=dict(type='Pretrained', checkpoint='hf://timm/resnet18.a1_in1k'),
        num_stages=3,
        strides=(1, 2, 2),
        dilations=(1, 1, 1),
        out_indices=(0, 1, 2),
    ),
    decode_head=dict(
        type='FPNHead',
        feature_strides=[4, 8, 16],
        channels=32,
        dropout_ratio=0,
        norm_cfg=dict(type='BN'),
        in_channels=[64, 128, 256],
        in_index=[0, 1, 2],
        num_classes=4,
        loss_decode=dict(type='SoftSelfLabelingLoss'),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode='whole'),
)

train_pipeline = [
    dict(type='LoadImage'),
    dict(type='ScaleIntensity', window='auto'),
    dict(type='LoadScribbles'),
    dict(type='ScribbleResize', scale_factor=4.0),
    dict(
        type='ScribbleAffineCrop',
        crop_size=(64, 64),
        ratio_range=(0.75, 1.25),
        background=None,
        degree=25,
    ),
    dict(type='BandJitter', brightness=20, contrast=0.25),
    dict(type='PackScribbleInputs'),
]
test_pipeline = [
    dict(type='LoadImage'),
    dict(type='ScaleIntensity', window='auto'),
    dict(type='ScribbleResize', scale_factor=4.0),
    dict(type='PackSegInputs'),
]

train_dataloader = dict(
    batch_size=4,
    num_workers=0,
    sampler=dict(type='InfiniteSampler', shuffle=True),
    dataset=dict(
        type='ScribbleDataset',
        data_root=data_root,
        data_prefix=dict(img_path='scans', seg_map_path='marks'),
        metainfo=dict(classes=classes, palette=palette),
        unlabelled=0,
        values={1: 'a', 2: 'b', 3: 'c', 4: 'd'},
        cache_mb=1000,
        pipeline=train_pipeline,
    ),
)
val_dataloader = test_dataloader = val_evaluator = test_evaluator = val_cfg = test_cfg = None
optim_wrapper = dict(
    _delete_=True,
    type='AmpOptimWrapper',
    optimizer=dict(type='AdamW', lr=0.005, weight_decay=0.01),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.2))),
)
param_scheduler = [dict(type='PolyLR', power=0.9, by_epoch=False)]
train_cfg = dict(max_iters=4, val_interval=4)
default_hooks = dict(
    checkpoint=dict(interval=500, max_keep_ckpts=1),
    channels_last=dict(type='ChannelsLastHook'),
)
model['backbone'].update(init_cfg=None, stem_channels=2, base_channels=2)
model['decode_head'].update(in_channels=[2, 4, 8], channels=4)
