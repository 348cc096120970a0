data {
  int rows, n;
  matrix[rows, n] X;
  array[rows] int y;
  real mean_length, shell;
}
parameters {
  vector[n] z;
  real log_length;
}
model {
  real r = sqrt(dot_self(z));
  y ~ bernoulli_logit_glm(X, 0, (exp(log_length) / r) * z);
  target += log_length - exp(log_length) / mean_length - 0.5 * square((r / sqrt(n) - 1) / shell);
}
