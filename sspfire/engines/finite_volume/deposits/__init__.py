"""What has left the water and stays where it is: on a bed, or on a coast."""
