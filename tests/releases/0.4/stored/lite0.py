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
        size_divisor=14,
        test_cfg=dict(size_divisor=14),
    ),
    backbone=dict(
        type='VisionTransformer',
        num_layers=12,
        patch_bias=True,
        final_norm=True,
        img_size=518,
        patch_size=14,
        embed_dims=384,
        num_heads=6,
        init_cfg=dict(type='Pretrained', checkpoint='hf://facebook/dinov2-small'),
        out_indices=(2, 5, 8, 11),
        frozen_exclude=[],
        norm_cfg=dict(type='LN', eps=1e-06),
    ),
    decode_head=dict(
        type='FCNHead',
        num_convs=0,
        concat_input=False,
        dropout_ratio=0.1,
        input_transform='resize_concat',
        channels=1536,
        in_channels=[384, 384, 384, 384],
        in_index=[0, 1, 2, 3],
        num_classes=4,
        loss_decode=dict(type='SoftSelfLabelingLoss'),
    ),
    train_cfg=dict(),
    test_cfg=dict(mode='slide', crop_size=(560, 560), stride=(504, 504)),
)

train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadScribbles'),
    dict(type='ScribbleResize', scale=(1024, 128), keep_ratio=True),
    dict(type='FeatureCrop', crop_size=140, stride=14, tile_size=560),
    dict(type='PackScribbleInputs'),
]
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='ScribbleResize', scale=(1024, 128), keep_ratio=True),
    dict(type='PackSegInputs'),
]
val_pipeline = [*test_pipeline[:-1], dict(type='LoadScribbles'), test_pipeline[-1]]

tta_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='ScribbleResize', scale=(1024, 128), keep_ratio=True),
    dict(
        type='TestTimeAug',
        transforms=[
            [dict(type='RandomFlip', prob=0.0), dict(type='RandomFlip', prob=1.0)],
            [dict(type='LoadScribbles')],
            [dict(type='PackSegInputs')],
        ],
    ),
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
val_dataloader = test_dataloader = dict(
    batch_size=1,
    num_workers=0,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(
        type='ScribbleDataset',
        data_root=data_root,
        data_prefix=dict(img_path='images', seg_map_path='masks'),
        metainfo=dict(classes=classes, palette=palette),
        unscribbled='ignore',
        pipeline=val_pipeline,
    ),
)
val_evaluator = test_evaluator = dict(type='IoUMetric', iou_metrics=['mIoU'])
optim_wrapper = dict(
    _delete_=True,
    type='AmpOptimWrapper',
    optimizer=dict(type='AdamW', lr=0.0015, weight_decay=0.01),
)
param_scheduler = [dict(type='PolyLR', power=0.9, by_epoch=False)]
train_cfg = dict(max_iters=400, val_interval=400)
default_hooks = dict(
    checkpoint=dict(interval=500, max_keep_ckpts=1),
    feature_cache=dict(type='FeatureCacheHook'),
)
