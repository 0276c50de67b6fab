from ._fit_result import load_fit as load_fit
from ._folder import read_result as read_result
