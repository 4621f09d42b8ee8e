"""From a round of requests to slots, precoders and airtime."""
