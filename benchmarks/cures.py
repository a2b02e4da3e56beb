"""Applying the cure of each warning as it is worded, as a user would."""

import re
import warnings

import xkoopman as xk

SETTING = r'\b(\w+)=(xk\.Dual\(.*?\)|["\']\w+["\']|\w+)'


def followed(data, **options):
    """The model at the end of its warnings' cures, those cures, and the warnings that are left."""
    return followed_with_data(data, **options)[1:]


def followed_with_data(data, only_settings=False, **options):
    """The same, after the data as the cures have left it. A cure is a setting, or else a call."""
    for _ in range(12):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xk.KoopmanWarning)
            model = xk.fit(data, **options)
        messages, before = [str(each.message) for each in caught], (data, repr(options))
        for message in messages:
            advice = re.split("[Pp]ass ", message)[-1].partition(", or ")[0]
            advice, _, call = advice.partition("with data")
            if call and only_settings:  # The record must keep its stamps and its values.
                continue
            data = eval(f"data{call[:-1]}") if call else data
            options = options | {name: eval(value) for name, value in re.findall(SETTING, advice)}
            if "realizations" in advice:  # The other warnings are about the wrong record.
                break
        if data is before[0] and repr(options) == before[1]:
            return data, model, options, messages
    raise AssertionError(f"The cures lead nowhere: {messages}")
