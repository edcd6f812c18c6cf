"""An OpenADR 3.1 client (VEN), between a utility's server and the service's topics."""
