Import:
- configs/zoo/metafile.yaml
