"""Train UnrolledSBL. The settings are in conf/train.yaml; docs/learning.md explains them."""

from torchsbl.cli.train import main

if __name__ == "__main__":
    main()
