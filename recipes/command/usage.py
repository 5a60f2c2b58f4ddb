"""The first screen of help. It is plain text, so that it needs no import of Lightning."""

from textwrap import fill

from .. import shipped_configs

COMMANDS = {
    "fit": "train your LightningModule, or a shipped model, with any optimizer",
    "validate": "score a checkpoint on the validation set",
    "test": "score a checkpoint on the test set",
    "compare": "race our optimizers against torch's",
    "landscape": "draw the optimizers' paths over a function of two variables",
}
OVERVIEW = """\
usage: torchopt-ext COMMAND [options]

{commands}

{configs}
`torchopt-ext COMMAND --help` lists a command's options."""
FIT = """\
usage: torchopt-ext fit [CONFIG | CHECKPOINT] [options]

  torchopt-ext fit --model my.Net --data my.Data --optimizer AutoAdam
  torchopt-ext fit --config lbfgs

  --model CLASS           a LightningModule, or a shipped model (default: MLP)
  --data CLASS            a LightningDataModule (default: the model's loaders,
                          or 5,000 MNIST digits if it has none)
  --optimizer NAME        ours or torch's (default: the model's, or PolyakAdam)
  --optimizer.NAME VALUE  an argument of that class; also --model.*, --data.*
  --optimizer.help NAME   describe those; also --model.help, --data.help
  --config FILE           a YAML file, or the name of a shipped config
  --ckpt_path FILE        resume a run, with the settings that it had
  --trainer.max_epochs N  default: 10. Every Trainer argument has such an option
  --trainer.devices N     default: 1
  --anneal false          keep lr constant (default: a cosine, unless averaging)
  --seed N                default: 0
  --print_config          show all the settings as YAML, and exit
  --help-all              list every option

{configs}"""
SCORE = """\
usage: torchopt-ext {command} CHECKPOINT [options]

  torchopt-ext {command} runs/MLP-PolyakAdam/version_0/checkpoints/last.ckpt

The model and the data are those of the run that wrote the checkpoint.

  --ckpt_path FILE     the checkpoint, or the folder of its run
  --data CLASS         score on another LightningDataModule
  --data.NAME VALUE    change an argument of the data; --data.help lists them
  --model CLASS        the LightningModule, for a checkpoint from elsewhere
  --trainer.devices N  every Trainer argument has such an option
  --help-all           list every option"""


def usage(command: str | None = None) -> str:
    return {None: OVERVIEW, "fit": FIT}.get(command, SCORE).format(
        command=command,
        commands="\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()),
        configs=fill(f"Shipped configs: {', '.join(shipped_configs())}.", 80),
    )
