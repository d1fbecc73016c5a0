"""The methods of Margolis, Thaqi and Esati. Their parts are public, as `arima`, `correlation` and `preprocessing`."""
