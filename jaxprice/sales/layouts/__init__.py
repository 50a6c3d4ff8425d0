"""Tables as shops lay them out, to one row for each sale or each product and period."""
