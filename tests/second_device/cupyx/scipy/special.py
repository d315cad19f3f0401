from dpnp.scipy.special import erfc

__all__ = ["erfc"]
