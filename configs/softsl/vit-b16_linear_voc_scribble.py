_base_ = [
    'mmseg::_base_/models/upernet_vit-b16_ln_mln.py',
    '../_base_/datasets/voc_scribble.py',
    '../_base_/schedules/pretrain_60e_60e.py',
    '../_base_/runtime.py',
]
model = dict(
    pretrained='hf://google/vit-base-patch16-224',
    data_preprocessor=dict(mean=[127.5] * 3, std=[127.5] * 3, size=(512, 512)),
    backbone=dict(out_indices=-1, final_norm=True, patch_bias=True),
    neck=None,
    decode_head=dict(
        _delete_=True,
        type='FCNHead',
        in_channels=768,
        channels=768,
        num_convs=0,
        concat_input=False,
        dropout_ratio=0,
        num_classes=21,
        loss_decode=dict(
            type='SoftSelfLabelingLoss',
            solver=dict(
                eta=0.3, lam=6.0, coupling='cce', potts='cd', bandwidth=9.0, strides=(1,), guard=0
            ),
            # The unlabelled pixels weigh at most three times the scribbles; see docs/paper.md.
            reduction='capped',
            max_ratio=3,
            caution=0,
            warmup=0,
            ramp=0,
        ),
    ),
    auxiliary_head=None,
    test_cfg=dict(mode='slide', crop_size=(512, 512), stride=(341, 341)),
)
_base_.train_dataloader.dataset.pipeline[3].crop_size = (512, 512)
optim_wrapper = dict(optimizer=dict(lr=0.0007 / 12))
param_scheduler = [dict(type='PolyLR', power=0.9, end=_base_.phase, by_epoch=False)]
train_cfg = dict(max_iters=_base_.phase)
