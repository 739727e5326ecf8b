"""The same as `mmlearn-train`. `python train.py --help` lists the settings."""

from mmlearn.cli.train import main

if __name__ == "__main__":
    main()
