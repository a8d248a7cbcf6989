from skbv.study.study_log import Lines as Lines
from skbv.study.study_log import StudyLog

Ledger = StudyLog
