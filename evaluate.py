"""Run an experiment: python evaluate.py experiment=rmse_vs_scnr trials=200 output_dir=DIR"""

from torchsbl.cli.evaluate import main

if __name__ == "__main__":
    main()
