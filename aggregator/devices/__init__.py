"""The fleet, its thermal model and thermostats, and the feeder that it hangs on."""
