data {
  int n;
  matrix[n, n] S;
  real count, shell;
}
transformed data {
  real total = sum(diagonal(S));
  real root = sqrt(n);
}
parameters {
  vector[n] a, b, c;
  real log_noise;
  vector[3] log_scales;
}
model {
  #include gram_schmidt.stan
  vector[3] explained = [dot_product(u, S * u), dot_product(v, S * v), dot_product(w, S * w)]';
  vector[3] signal = exp(2 * log_scales);
  real noise = exp(2 * log_noise);
  vector[3] variances = signal + noise;
  real logdet = sum(log(variances)) + (n - 3) * 2 * log_noise;
  real misfit = (total - dot_product(explained, signal ./ variances)) / noise;
  target += -0.5 * (count * (logdet + misfit) + sum(signal) / 25 + noise);
  target += log_noise + sum(log_scales);
  target += -0.5 * dot_self([r11 - root, r22 - root, r33 - root, r12, r13, r23]) / (n * square(shell));
}
