"""One filter for each load of a fleet, which reads its reports inside the control loop."""
