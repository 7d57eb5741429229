_base_ = 'base.py'
custom_imports = dict(imports=['mmseg_softsl'])
data_root = "{{ fileDirname }}"
classes = ['a', 'b', 'c', 'd']
palette = [(36, 119, 242), (242, 36, 59), (36, 242, 74), (134, 36, 242)]

model = dict(decode_head=dict(loss_decode=dict(type='SoftSelfLabelingLoss')))

train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadScribbles'),
    dict(
        type='RandomResize',
        scale=(32, 32),
        ratio_range=(1.0, 1.5),
        keep_ratio=True,
        resize_type='ScribbleResize',
    ),
    dict(type='ScribbleCrop', crop_size=(32, 32)),
    dict(type='PackSegInputs'),
]
test_pipeline = [dict(type='LoadImageFromFile'), dict(type='PackSegInputs')]
val_pipeline = [*test_pipeline[:-1], dict(type='LoadScribbles'), test_pipeline[-1]]

val_cfg = dict(_delete_=True, type='ValLoop')
test_cfg = test_dataloader = test_evaluator = None
train_dataloader = dict(
    dataset=dict(
        _delete_=True,
        type='ScribbleDataset',
        data_root=data_root,
        data_prefix=dict(img_path='images', seg_map_path='drawn'),
        metainfo=dict(classes=classes, palette=palette),
        pipeline=train_pipeline,
    ),
)
val_dataloader = dict(
    batch_size=1,
    num_workers=0,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(
        type='PointDataset',
        points='points',
        data_root=data_root,
        data_prefix=dict(img_path='images'),
        metainfo=dict(classes=classes, palette=palette),
        pipeline=test_pipeline,
    ),
)
val_evaluator = dict(type='PointMetric')
custom_hooks = [dict(type='ClassSizeHook', points='points', data_root=data_root)]
