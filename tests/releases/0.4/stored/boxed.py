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

test_cfg = test_dataloader = test_evaluator = val_dataloader = val_evaluator = None
train_dataloader = dict(
    dataset=dict(
        _delete_=True,
        type='BoxDataset',
        data_root=data_root,
        data_prefix=dict(img_path='images', box_path='boxes'),
        metainfo=dict(classes=classes, palette=palette),
        unboxed=['a'],
        pipeline=train_pipeline,
    ),
)
