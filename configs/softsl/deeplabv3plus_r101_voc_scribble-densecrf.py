_base_ = 'deeplabv3plus_r101_voc_scribble.py'
loss = dict(
    type='DirectPottsLoss', eta=0, lam=1e-04, potts='bl', bandwidth=15, neighbourhood='dense'
)
balance = dict(reduction='capped', max_ratio=3, caution=0)
model = dict(decode_head=dict(loss_decode=dict(loss, _delete_=True, **balance, warmup=0.5, ramp=0)))
