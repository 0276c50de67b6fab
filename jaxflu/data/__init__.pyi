from ._contacts import read_populations as read_populations
from ._contacts import regroup as regroup
from ._frames import read_matrix as read_matrix
from ._frames import read_table as read_table
from ._read import ili_plus as ili_plus
from ._read import read as read
from ._read import read_many as read_many
from ._series import Series as Series
