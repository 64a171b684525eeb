"""Response distributions, one a file. Each registers itself when imported."""

from bayesfd._support.registry import import_modules

import_modules(__name__)
