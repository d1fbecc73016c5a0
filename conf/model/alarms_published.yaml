_target_: physiotorch.training.alarms.module.ReportTraining
