"""The same as `mmlearn-evaluate`. `python evaluate.py --help` lists the settings."""

from mmlearn.cli.evaluate import main

if __name__ == "__main__":
    main()
