"""Any sensor that is linear: nothing is known of it but its interaction matrix."""
