"""FeatureSPD, the learner for raw fields. docs/features.md gives the method."""
