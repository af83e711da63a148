"""The model that users declare, and the plain data behind it. Read `_model_data` first."""
