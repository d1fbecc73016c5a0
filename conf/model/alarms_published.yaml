_target_: physiotorch.training.alarms.ReportTraining
