from .arrays import Batch
from .steps import Step

class Tasks(Step):
    batch: Batch
