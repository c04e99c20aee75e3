"""`capacity_split`: a budget shared between primary links and the secondary that takes their overflow."""
