"""The locally efficient score of Tsiatis and Ma, for any predictor, family and error distribution."""
