"""The `convolve` route: each unit's inflow convolved with its exact residence time distribution."""
