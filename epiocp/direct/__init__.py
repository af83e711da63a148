"""The direct method: hp Radau collocation into IPOPT."""
