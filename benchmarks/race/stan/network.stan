data {
  int n, m;
  array[m] int pairs, edges;  // Places in the flattened matrix, and whether each has an edge.
  real weight_sd, intercept_sd;
  vector[3 * n + 4] centre, unit;
}
parameters {
  vector[3 * n + 4] z;
}
model {
  vector[3 * n + 4] x = centre + unit .* z;
  vector[n] a = head(x, n), b = segment(x, n + 1, n), c = segment(x, 2 * n + 1, n);
  real intercept = x[3 * n + 1];
  vector[3] weights = tail(x, 3);
  #include gram_schmidt.stan
  matrix[n, 3] U;
  U[:, 1] = u;
  U[:, 2] = v;
  U[:, 3] = w;
  vector[n * n] affinities = to_vector(diag_post_multiply(U, weights) * U');
  edges ~ bernoulli_logit(intercept + affinities[pairs]);
  weights ~ normal(0, weight_sd);
  intercept ~ normal(0, intercept_sd);
  target += -0.5 * (dot_self(a) + dot_self(b) + dot_self(c));
}
