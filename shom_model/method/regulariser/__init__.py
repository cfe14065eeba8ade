"""The rules for the regulariser M ‖h‖^(p+1): its constants M, and its norm."""
