"""What the user gives, checked and put in one form."""
