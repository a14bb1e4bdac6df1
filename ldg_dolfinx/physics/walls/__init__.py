"""The boundary's conditions: values, fluxes and outflows."""
