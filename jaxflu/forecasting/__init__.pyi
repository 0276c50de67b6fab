from ._forecast import Forecast as Forecast
from ._forecast import forecast as forecast
from ._hub import forecast_admissions as forecast_admissions
from ._scores import Scores as Scores
from ._scores import score as score
from ._scores import wis as wis
from ._submission import Submission as Submission
