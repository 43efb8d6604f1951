"""Where pickles from version 0.1.0 look for `RowOperator`. Nothing else imports it."""
