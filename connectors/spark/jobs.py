"""What Spark's driver runs: check the arguments, and lay the jobs out."""

import functools
import inspect
import math
import operator
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import streamhsmm
from streamhsmm import KeyedDetector, Model
from streamhsmm.checks import fields
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model, with_shape

from ..events import KINDS

try:
    from pyspark.sql import Column, DataFrame, types
    from pyspark.sql import functions as sql

    from . import tasks
except ModuleNotFoundError as error:
    error.add_note("Spark is an extra: pip install 'streamhsmm[spark]'")
    raise


def detect(
    frame: DataFrame,
    model: Model | str | None = None,
    *,
    key: str | None = "key",
    value: str | Sequence[str] = "value",
    timestamp: str | None = "timestamp",
    order_by: str | Sequence[str] | None = None,
    emit: str | Sequence[str] = "alarms",
    model_version: int = 0,
    max_run_lengths: int = 16,
    threshold: float = 0.9,
    min_change: float = 0.0,
    direction: str | None = None,
    min_duration: int = 0,
    every: str | float | timedelta | None = None,
    timezone: str | None = None,
    learn: bool = False,
    max_regimes: int = 12,
) -> DataFrame:
    """Run a detector for each key over a batch or streaming DataFrame, and give their events.

    Parameters
    ----------
    frame
        A row for each observation.
    model
        A `Model`, None for the default one, or the name of a column of models as JSON.
    key
        The column that names the series. None makes one series.
    value
        A numeric or boolean column, or several for channels. Null and NaN are gaps.
    timestamp
        A column that is copied to the events, or None.
    order_by
        The column or columns that order a series. None is `timestamp`.
    emit
        Any of "posteriors", "forecasts", "alarms" and "incidents".
    model_version
        Copied to the events.
    max_run_lengths
        The hypotheses kept for each regime.
    threshold
        The `change_prob` at which an alarm is raised.
    min_change
        Tell only a change of at least this share of the level before it.
    direction
        Tell only a change that goes "up", or "down". None and "both" tell either.
    min_duration
        Tell a change only once its segment has lasted this many observations.
    every
        The time between rows, such as "5min". Time then passes by `timestamp`, and daily and weekly
        cycles are learned. A row that is late, repeated or far ahead is "rejected".
    timezone
        The zone of those cycles, and of timestamps that name none. None is UTC.
    learn
        Find and name each key's regimes as it goes. Posteriors then have `regime_names`.
    max_regimes
        The most that `learn` keeps for a key.

    Returns
    -------
    A DataFrame of events. A row whose value, order or model cannot be used is passed over, and
    gives a "rejected" event with a `reason`.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.getOrCreate()
    >>> rows = [("pump", i, i * 7 % 5 + 40.0 * (i >= 200)) for i in range(400)]
    >>> readings = spark.createDataFrame(rows, "key string, timestamp long, value double")
    >>> [(event.key, event.changed_at) for event in detect(readings).collect()]
    [('pump', 200)]
    """
    if isinstance(model, str) and model not in frame.columns:
        raise ValueError(f"there is no column {model!r} of models: for a file, use Model.load")
    rows, layout = _select(frame, key, value, timestamp, order_by, model)
    if model is None or isinstance(model, str):
        model = default_model()
    if len(layout.values) > 1:
        model = with_shape(model, (len(layout.values),))
    with fields.within("emit"):
        kinds = fields.list_of(lambda kind: fields.one_of(kind, KINDS, "kind"))(_listed(emit))
    if every is not None and timestamp is None:
        raise ValueError("every needs a column of times: name it in timestamp")
    settings = Settings(
        max_run_lengths,
        threshold,
        min_change=min_change,
        direction=direction,
        min_duration=min_duration,
        incidents="incidents" in kinds,
        every=every,
        timezone=timezone,
        learn=learn,
        max_regimes=max_regimes,
    )
    KeyedDetector(model, **settings.to_dict())  # refuses bad arguments before a job starts
    if (channels := math.prod(model.shape)) != len(layout.values):
        raise ValueError(f"the model has {channels} channel(s), but value is {value!r}")
    with fields.within("model_version"):
        model_version = fields.whole(0, 2**53)(model_version)
    job = tasks.Detection(layout, model, tuple(dict.fromkeys(kinds)), model_version, settings)

    schema = ", ".join(f"`{name}` {kind}" for name, kind in job.schema().items())
    if frame.isStreaming:
        events = rows.groupBy("key").applyInPandasWithState(
            job.run_group, schema, tasks.STATE_SCHEMA, "append", "NoTimeout"
        )
    else:  # sorted by Spark, so that no series has to fit in memory
        rows = rows.repartition("key").sortWithinPartitions("key", *layout.sort_columns)
        events = rows.mapInPandas(job.run_partition, schema)
    if timestamp is None:
        return events
    return events.withColumn("timestamp", _from_text(events["timestamp"], _type(frame, timestamp)))


def fit_per_key(
    frame: DataFrame,
    *,
    key: str = "key",
    value: str | Sequence[str] = "value",
    order_by: str | Sequence[str] = "timestamp",
    **options: Any,
) -> DataFrame:
    """Fit a model to each key of a batch DataFrame.

    Parameters
    ----------
    frame
        A row for each observation. Each series must fit in an executor's memory.
    key
        The column that names the series.
    value
        A numeric or boolean column, or several for channels. Null and NaN are gaps.
    order_by
        The column or columns that order a series.
    options
        Passed on to `streamhsmm.fit`.

    Returns
    -------
    A DataFrame with a row for each key: the key, the `model` as JSON and its `log_likelihood`, or
    else the `error` that kept this key from having one.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.getOrCreate()
    >>> rows = [("pump", i, i * 7 % 5 + 40.0 * (i >= 200)) for i in range(400)]
    >>> readings = spark.createDataFrame(rows, "key string, timestamp long, value double")
    >>> [(row.key, row.error) for row in fit_per_key(readings, n_regimes=2).collect()]
    [('pump', None)]
    """
    if frame.isStreaming:
        raise ValueError("fit_per_key needs a batch DataFrame: use spark.read, not readStream")
    inspect.signature(streamhsmm.fit).bind([], **options)  # refuses a misspelt option
    rows, layout = _select(frame, key, value, None, order_by, None)
    fitted = rows.groupBy("key").applyInPandas(
        lambda group: tasks.fit_group(group, layout, options), tasks.FIT_SCHEMA
    )
    return fitted.withColumnRenamed("key", key)


def _select(
    frame: DataFrame,
    key: str | None,
    value: str | Sequence[str],
    timestamp: str | None,
    order_by: str | Sequence[str] | None,
    model: object,
) -> tuple[DataFrame, tasks.Layout]:
    """The columns that the tasks read, in types that pandas carries without loss."""
    values, order = _listed(value), _listed(order_by or timestamp)
    if not values:
        raise ValueError("value must name at least one column")
    if not order:
        raise ValueError("Spark keeps no order of rows: name a column in timestamp or order_by")
    for name in values:
        if not isinstance(_type(frame, name), types.NumericType | types.BooleanType):
            found = _type(frame, name).simpleString()
            raise TypeError(f"the column {name!r} holds {found}, not numbers: cast it first")

    layout = tasks.Layout(
        values=tuple(f"value_{i}" for i in range(len(values))),
        order=tuple(f"order_{i}" for i in range(len(order))),
    )
    columns = {
        "key": _text(frame, key),
        "timestamp": _text(frame, timestamp),
        "model": _text(frame, model if isinstance(model, str) else None),
        "unordered": functools.reduce(operator.or_, [frame[name].isNull() for name in order]),
    }
    for alias, name in zip(layout.values, values, strict=True):
        columns[alias] = sql.coalesce(frame[name].cast("double"), sql.lit(math.nan))
    for alias, name in zip(layout.order, order, strict=True):
        columns[alias] = _zoneless(frame, name)
        if isinstance(_type(frame, name), types.LongType):  # one null would turn them into floats
            columns[alias] = sql.coalesce(columns[alias], sql.lit(0))
    return frame.select([column.alias(name) for name, column in columns.items()]), layout


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _type(frame: DataFrame, name: str) -> types.DataType:
    return frame.select(name).schema[0].dataType


def _zoneless(frame: DataFrame, name: str) -> Column:
    """Instants as microseconds. pandas would get local times, of which an hour a year repeats."""
    is_instant = isinstance(_type(frame, name), types.TimestampType)
    return sql.unix_micros(frame[name]) if is_instant else frame[name]


def _text(frame: DataFrame, name: str | None) -> Column:
    return (sql.lit(None) if name is None else _zoneless(frame, name)).cast("string")


def _from_text(column: Column, kind: types.DataType) -> Column:
    if isinstance(kind, types.TimestampType):
        return sql.timestamp_micros(column.cast("long"))
    return column.cast(kind)
