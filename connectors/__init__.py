"""Everything in streamhsmm that touches the world: files, plots, Kafka, Spark, the command line."""

from streamhsmm import moved

moved.install()
