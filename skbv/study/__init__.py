"""Driving a procedure, with values from the oracle or by ask and tell, and losing none of them.

==================  ================================================================================
`protocol`, `plan`  What an estimator or an optimizer provides
`jobs`, `blocks`    The rounds of one row's procedure, and of several rows' together
`embedding`         From the inputs that a procedure moves to those that the oracle gets
`run`               The loop that fills those rounds from the oracle
`evaluator`         Its calls of the oracle, with the checks of `company` and the errors of
                    `failures`
`checkpoint`        Its file, and with `outages` the failures that it makes again
`study`             `Study`, whose user fills the rounds, through `tables/` and `telling/`
`log`               What a job can ask of stored evaluations. They are in memory in `study_log`, and
                    on disk in `store/`
==================  ================================================================================
"""
